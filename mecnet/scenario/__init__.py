"""Files and text in, validated immutable SI values out."""
