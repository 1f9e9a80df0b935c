"""Rates of thermally activated transitions, by the law of Eyring and Kramers."""
