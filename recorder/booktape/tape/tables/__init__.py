"""The methods of a Tape that return tables: reads, samples and bars."""
