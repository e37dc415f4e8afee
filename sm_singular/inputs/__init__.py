"""From what users pass to checked float64 arrays, matched row for row."""
