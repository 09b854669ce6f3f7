"""Tables in memory, from pandas, polars or Arrow, as arrays with labels and dates."""
