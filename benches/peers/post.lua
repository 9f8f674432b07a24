-- Makes wrk post 1 KiB.
wrk.method = "POST"
wrk.body = string.rep("x", 1024)
