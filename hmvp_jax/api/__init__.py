"""The public functions and types. Tables, labels, dates and units stop here, and arrays go on.

On the way back, statuses become errors that name assets, and results get their labels.
"""
