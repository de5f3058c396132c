"""The readers of logs, depth images, clouds and poses, which `io.scans` joins."""
