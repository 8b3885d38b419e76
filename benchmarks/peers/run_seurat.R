# Seurat's label transfer on the linked features: by "cca" across assays, or by "pcaproject" within one.
# run_seurat.py calls this with a folder that holds the inputs and that reduction, and takes the results from the folder.

if (!requireNamespace("Seurat", quietly = TRUE)) {
  stop("R cannot load Seurat. Install it; on Debian, `apt-get install r-cran-seurat`.", call. = FALSE)
}
suppressPackageStartupMessages(library(Seurat))
setwd(commandArgs(trailingOnly = TRUE)[1])
reduction <- commandArgs(trailingOnly = TRUE)[2]

# A file holds the numbers of cells and features, then the values cell by cell. Seurat wants features by cells.
read_matrix <- function(file, side) {
  numbers <- readBin(file, "double", n = file.size(file) / 8)
  values <- matrix(numbers[-(1:2)], nrow = numbers[2], ncol = numbers[1])
  rownames(values) <- paste0("feature", seq_len(nrow(values)))
  colnames(values) <- paste0(side, seq_len(ncol(values)))
  values
}

# The values are normalised already, and a new object takes its counts as its normalised data.
query <- CreateSeuratObject(read_matrix("source_linked.bin", "source"))
reference <- CreateSeuratObject(read_matrix("target_linked.bin", "target"))
labels <- readLines("labels.txt")

components <- t(read_matrix("source.bin", "source"))
colnames(components) <- paste0("own_", seq_len(ncol(components)))
embedding <- CreateDimReducObject(components, key = "own_", assay = "RNA")

directions <- min(30, nrow(reference) - 1, ncol(query) - 1) # a small panel or sample has fewer than 30
start <- Sys.time()
anchors <- FindTransferAnchors(
  reference, query,
  features = rownames(reference),
  reduction = reduction,
  npcs = directions,
  dims = seq_len(directions),
  k.filter = NA,
  verbose = FALSE
)
weighing <- if (reduction == "cca") embedding else "pcaproject"
found <- TransferData(
  anchors, labels,
  weight.reduction = weighing,
  dims = seq_len(if (reduction == "cca") ncol(components) else directions),
  k.weight = min(50, length(unique(anchors@anchors[, "cell2"])) - 1), # a small sample has fewer anchors
  verbose = FALSE
)
seconds <- as.numeric(Sys.time() - start, units = "secs")

writeLines(found$predicted.id, "predicted.txt")
writeLines(as.character(found$prediction.score.max), "probability.txt")
writeLines(as.character(seconds), "seconds.txt")
