"""The public classes: their options, their pickles, and which wait each method makes."""
