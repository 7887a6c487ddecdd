"""Tables as people save them: finding the columns in one, and writing one safely."""
