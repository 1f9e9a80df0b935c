"""The solution landscape, by downward and upward searches."""
