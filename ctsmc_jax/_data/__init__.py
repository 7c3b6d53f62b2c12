"""The long table of observations, its checks, frames and files."""
