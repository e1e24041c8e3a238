-- The requests of each workload, and wrk's figures as JSON.
local prepared, cumulative, count = {}, {}, 0
local pick, thread

function setup(given) thread = given end

function init(args)
  local mix, turn = args[1], args[2]
  if mix == "vary" then
    for i, language in ipairs({ "en", "de", "fr", "ja" }) do
      prepared[i] = wrk.format("GET", "/page", { ["Accept-Language"] = language })
    end
    pick = function() count = count + 1; return prepared[count % 4 + 1] end
  elseif mix == "zipf" then
    math.randomseed(tonumber(turn))
    for rank = 1, 10000 do
      prepared[rank] = wrk.format("GET", "/page" .. rank)
      cumulative[rank] = (cumulative[rank - 1] or 0) + 1 / rank
    end
    pick = function()
      local target, low, high = math.random() * cumulative[10000], 1, 10000
      while low < high do
        local middle = math.floor((low + high) / 2)
        if cumulative[middle] < target then low = middle + 1 else high = middle end
      end
      return prepared[low]
    end
  elseif mix == "distinct" then
    pick = function() count = count + 1; return wrk.format("GET", "/page" .. turn .. "-" .. count) end
  else
    local same = wrk.format()
    pick = function() return same end
  end
  io.stderr:write("started\n")
end

-- The server also works on the requests that are under way when wrk stops, so they are counted as they leave.
sent = 0
function request()
  sent = sent + 1
  return pick()
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('\n{"sent":%d,"answered":%d,"seconds":%f,"p99":%f,"errors":%d}\n',
    thread:get("sent"), summary.requests,
    summary.duration / 1e6, latency:percentile(99) / 1000, e.connect + e.read + e.write + e.status + e.timeout))
end
