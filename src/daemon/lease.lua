-- Leases tokens from a fleet's bucket, on the store's own clock, and counts the instances that are alive.
-- KEYS: the bucket, the set of instances. ARGV: tokens a second, the bucket's size, tokens wanted, the instance's name.
-- Returns the tokens granted and the number of instances.
local rate, size, wanted = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local time = redis.call("TIME")
local now = time[1] + time[2] / 1e6
local alive_for = 5

local kept = redis.call("HMGET", KEYS[1], "tokens", "at")
local elapsed = math.max(0, now - (tonumber(kept[2]) or now))
local tokens = math.min(size, (tonumber(kept[1]) or 0) + elapsed * rate)
local granted = math.min(wanted, math.floor(tokens))
redis.call("HSET", KEYS[1], "tokens", string.format("%.9f", tokens - granted), "at", string.format("%.6f", now))
redis.call("EXPIRE", KEYS[1], 60)

redis.call("ZADD", KEYS[2], now, ARGV[4])
redis.call("ZREMRANGEBYSCORE", KEYS[2], "-inf", now - alive_for)
redis.call("EXPIRE", KEYS[2], 60)
return { granted, redis.call("ZCARD", KEYS[2]) }
