"""The result: its table, text and HTML, predictions, plots and storage."""
