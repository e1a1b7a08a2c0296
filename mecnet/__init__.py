"""mecnet"""
