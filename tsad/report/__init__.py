"""Private: plots and the HTML report."""
