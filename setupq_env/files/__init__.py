"""Reading and writing what users keep. `loading` is the way in for a problem."""
