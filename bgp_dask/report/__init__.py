"""Text, HTML and plots of results, made from their plain `to_dict` values."""
