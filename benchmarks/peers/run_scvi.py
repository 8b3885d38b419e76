"""scVI as its authors advise for integration: two layers, 30 dimensions, a negative binomial, and default training."""

import anndata
import scvi
from exchange import serve


def integrate(counts, samples):
    scvi.settings.seed = 0
    adata = anndata.AnnData(counts)
    adata.obs["batch"] = samples
    scvi.model.SCVI.setup_anndata(adata, batch_key="batch")
    model = scvi.model.SCVI(adata, n_layers=2, n_latent=30, gene_likelihood="nb")
    model.train(accelerator="cpu", enable_progress_bar=False)
    return {"embedding": model.get_latent_representation()}


serve(integrate)
