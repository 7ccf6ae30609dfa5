"""One reader for each format: `recognises(source)`, and `read(source, options)`, which gives a `Recording`.

A reader imports its library when it reads, so that the other formats do not wait for it.
"""
