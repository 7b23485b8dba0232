"""The methods, by family. No family imports another."""
