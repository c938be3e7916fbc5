"""Reading and writing files. Nothing here unpickles, and every write is atomic."""
