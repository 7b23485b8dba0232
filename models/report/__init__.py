"""A dossier in, and an output out: a writer for each format, with the plots and the words that they share."""
