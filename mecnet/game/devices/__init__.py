"""Devices that queue their own tasks: what they offload, and the prices that earn most from them."""
