"""`fit_dataset`: the rows of files or of a Ray dataset, for the pipeline that `fit` uses."""
