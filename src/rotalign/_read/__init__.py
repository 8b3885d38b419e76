"""From what users hold (MuData, AnnData, tables and files) to checked arrays. Nothing here writes."""
