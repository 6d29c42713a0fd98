"""Running a costly model a few runs at a time: on an executor, and with the finished runs kept on disk."""
