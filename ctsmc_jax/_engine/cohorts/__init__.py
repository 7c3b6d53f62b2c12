"""The method for any waiting law: stays are carried as cohorts, in a bounded history of blocks."""
