"""Reading results: from the objects that a device returns, through bits, to each term's mean per instance."""
