"""What continuation keeps and returns, and the solutions between the points that it keeps."""
