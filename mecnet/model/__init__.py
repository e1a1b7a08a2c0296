"""What a scenario is made of, in the terms that the engines and the analysis share."""
