"""Specs: users' functions bound to their data, solved by the engine, and labelled."""
