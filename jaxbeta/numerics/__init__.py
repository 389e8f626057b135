"""General tools for arrays and for the compiler, with nothing of the beta in them."""
