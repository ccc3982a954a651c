"""The twin that is learned from the logs of a study."""
