"""From a survey to a map and its score, with no options: what the command line does with the models."""
