"""Tables as users bring them: frames, text, workbooks, statistical files and event histories."""
