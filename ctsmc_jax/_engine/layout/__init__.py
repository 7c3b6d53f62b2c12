"""Where each cell and block lies in the pages that a sweep crosses, and which need any work."""
