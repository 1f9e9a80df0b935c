"""The search extension method of Liu, Xie and Yuan."""
