"""From the status of a failed solve to an error that names its cause."""
