"""Works out which files and windows are done and which are due, from the inputs and from what is stored."""
