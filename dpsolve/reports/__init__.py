"""Text, plots, HTML pages and saved results."""
