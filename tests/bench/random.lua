-- For wrk: sends requests drawn at random from a file of whole requests, separated by NUL bytes,
-- and prints the result as JSON.

local requests, count = {}, 0

function init(arguments)
    local file = assert(io.open(arguments[1], "rb"))
    for text in file:read("*a"):gmatch("[^%z]+") do
        count = count + 1
        requests[count] = text
    end
    file:close()
    math.randomseed(tonumber(arguments[2]))
    -- Nothing is allocated from here on, and a collection would show in the latencies.
    collectgarbage("stop")
end

function request()
    return requests[math.random(count)]
end

function done(summary, latency)
    local errors = summary.errors
    print(string.format(
        '{"requests": %.0f, "size": %.0f, "seconds": %f, "p50": %f, "p99": %f, ' ..
        '"refused": %d, "broken": %d}',
        summary.requests, summary.bytes, summary.duration / 1e6,
        latency:percentile(50) / 1e6, latency:percentile(99) / 1e6,
        errors.status, errors.connect + errors.read + errors.write + errors.timeout))
end
