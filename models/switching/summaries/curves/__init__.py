"""Both arms' adjusted survival curves, and what is read from them: survival, restricted means and medians."""
