#!lua flags=allow-oom
-- Every change to one receiver's queue. It runs when Redis is full too: alerts must still leave.

local messages = KEYS[1] -- stream: the events not yet delivered
local lanes = KEYS[2]    -- hash: pack to the ids of its messages, in order, each with its mark
local ready = KEYS[3]    -- sorted set: packs whose first message may be sent, urgent then oldest
local waiting = KEYS[4]  -- sorted set: the other packs, by when their lease or backoff ends
local claims = KEYS[5]   -- hash: pack to the token of the lease on it
local notes = KEYS[6]    -- hash: pack to what has gone wrong with its first message
local failed = KEYS[7]   -- stream: the events given up on
local state = KEYS[8]    -- hash: not_before, sent, delivered, gone, turn, shards' last outbox ids

-- A lane whose first message has waited this long is not moving.
local PATIENCE_MS = 2000

local capacity = tonumber(ARGV[2])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function state_number(field)
  return tonumber(redis.call('HGET', state, field)) or 0
end

local function follows(id, other)
  local ms, seq = string.match(id, '(%d+)-(%d+)')
  local other_ms, other_seq = string.match(other, '(%d+)-(%d+)')
  if ms ~= other_ms then return tonumber(ms) > tonumber(other_ms) end
  return tonumber(seq) > tonumber(other_seq)
end

local function make_ready(pack)
  local lane = redis.call('HGET', lanes, pack)
  local queued = tonumber(string.match(lane, '^%d+'))
  redis.call('ZREM', waiting, pack)
  redis.call('ZADD', ready, string.find(lane, '!', 1, true) and queued - 2 ^ 44 or queued, pack)
end

-- Moves a lane's urgent messages ahead of those that yield ('~') and are about other subjects.
-- Returns whether the lane now starts with another message.
local function overtake(pack)
  local lane = redis.call('HGET', lanes, pack)
  if not string.find(lane, '!', 1, true) then return false end
  local queued, rest = string.match(lane, '^(.*!%x* )(.*)')
  local pressing, ahead, passed = {}, {}, {}
  for subject in string.gmatch(queued, '[!=](%x+)') do pressing[subject] = true end
  for entry in string.gmatch(queued, '%S+ ') do
    local subject = string.match(entry, '~(%x+)')
    table.insert(subject and not pressing[subject] and passed or ahead, entry)
  end
  redis.call('HSET', lanes, pack, table.concat(ahead) .. table.concat(passed) .. rest)
  if ahead[1] == string.match(lane, '^%S+ ') then return false end
  redis.call('HDEL', notes, pack)
  return true
end

local function first_message(pack)
  local id = string.match(redis.call('HGET', lanes, pack), '^[%d-]+')
  return id, redis.call('XRANGE', messages, id, id)[1][2][2]
end

local function set_aside(body, reason)
  redis.call('XADD', failed, 'MAXLEN', capacity, '*', 'event', body, 'reason', reason)
end

local function append(pack, mark, body)
  local urgent = string.sub(mark, 1, 1) == '!'
  if redis.call('XLEN', messages) >= capacity * (urgent and 2 or 1) then return false end
  local id = redis.call('XADD', messages, '*', 'event', body)
  redis.call('HSET', lanes, pack, (redis.call('HGET', lanes, pack) or '') .. id .. mark .. ' ')
  if not redis.call('ZSCORE', waiting, pack) then
    make_ready(pack)
  elseif urgent and redis.call('HEXISTS', claims, pack) == 0 then
    overtake(pack)
    make_ready(pack) -- an urgent message waits out no other's backoff
  end
  return true
end

local function pause(ms)
  if tonumber(ms) > 0 then
    redis.call('HSET', state, 'not_before', math.max(state_number('not_before'), now + ms))
  end
end

-- Counts one more message against the quota, or returns the milliseconds until one is allowed.
local function spend(allowed, span_ms)
  local sent = {}
  for at in string.gmatch(redis.call('HGET', state, 'sent') or '', '%d+') do
    if at + span_ms > now then sent[#sent + 1] = at end
  end
  if #sent >= allowed then return sent[#sent - allowed + 1] + span_ms - now end
  sent[#sent + 1] = string.format('%.0f', now)
  redis.call('HSET', state, 'sent', table.concat(sent, ' '))
end

local function holds(pack, token)
  return redis.call('HGET', claims, pack) == token
end

local steps = {}

-- Several processes may bring the same outbox entries; the shard's last id lets each in once.
function steps.add()
  for i = 3, #ARGV, 5 do
    local shard, id, pack, mark, body = unpack(ARGV, i, i + 4)
    if follows(id, redis.call('HGET', state, shard) or '0-0') then
      redis.call('HSET', state, shard, id)
      if not append(pack, mark, body) then set_aside(body, 'the queue was full') end
    end
  end
end

-- Returns the claimed message, or the milliseconds until there may be one, or nothing.
function steps.claim()
  local token, lease_ms, address, interval_ms, quota, span_ms, kept = unpack(ARGV, 3)
  for _, pack in ipairs(redis.call('ZRANGEBYSCORE', waiting, '-inf', now, 'LIMIT', 0, 100)) do
    redis.call('HDEL', claims, pack)
    make_ready(pack)
  end
  if redis.call('ZCARD', ready) == 0 then
    local soonest = redis.call('ZRANGE', waiting, 0, 0, 'WITHSCORES')[2]
    return soonest and soonest - now
  end
  local pack, score = unpack(redis.call('ZRANGE', ready, 0, 0, 'WITHSCORES'))
  local gone = redis.call('HGET', state, 'gone') == address
  if not gone then
    if state_number('not_before') > now then return state_number('not_before') - now end
    if quota ~= '0' then
      local wait_ms = spend(tonumber(score) < 0 and tonumber(quota) or quota - kept, span_ms)
      if wait_ms then return wait_ms end
    end
    pause(interval_ms)
  end
  redis.call('ZREM', ready, pack)
  local queued = string.match(redis.call('HGET', lanes, pack), '^%d+')
  if interval_ms ~= '0' or now - queued > PATIENCE_MS then overtake(pack) end
  redis.call('ZADD', waiting, now + lease_ms, pack)
  redis.call('HSET', claims, pack, token)
  local id, body = first_message(pack)
  local note = redis.call('HGET', notes, pack) or ''
  return {pack, id, body, note, state_number('delivered'), gone and 1 or 0}
end

function steps.renew()
  local pack, token, lease_ms = unpack(ARGV, 3)
  if not holds(pack, token) then return 0 end
  redis.call('ZADD', waiting, now + lease_ms, pack)
  return 1
end

function steps.postpone()
  local pack, token, pause_ms, delay_ms, note = unpack(ARGV, 3)
  pause(pause_ms)
  if not holds(pack, token) then return end
  redis.call('HDEL', claims, pack)
  redis.call('HSET', notes, pack, note)
  redis.call('ZADD', waiting, now + delay_ms, pack)
  if overtake(pack) then make_ready(pack) end
end

-- An empty reason means that the message was delivered.
function steps.finish()
  local pack, token, pause_ms, reason = unpack(ARGV, 3)
  pause(pause_ms)
  if not holds(pack, token) then return end
  local id, body = first_message(pack)
  if reason == '' then redis.call('HINCRBY', state, 'delivered', 1) else set_aside(body, reason) end
  redis.call('XDEL', messages, id)
  redis.call('HDEL', claims, pack)
  redis.call('HDEL', notes, pack)
  local rest = string.match(redis.call('HGET', lanes, pack), ' (.*)')
  if rest == '' then
    redis.call('HDEL', lanes, pack)
    redis.call('ZREM', waiting, pack)
  else
    redis.call('HSET', lanes, pack, rest)
    make_ready(pack)
  end
end

function steps.requeue()
  local failure_id, pack, mark, body = unpack(ARGV, 3)
  if not append(pack, mark, body) then return 0 end
  if failure_id ~= '' then redis.call('XDEL', failed, failure_id) end
  return 1
end

function steps.mark_gone()
  redis.call('HSET', state, 'gone', ARGV[3])
end

function steps.take_turn()
  if state_number('turn') > now then return 0 end
  redis.call('HSET', state, 'turn', now + ARGV[3])
  return 1
end

function steps.measure()
  local oldest = redis.call('XRANGE', messages, '-', '+', 'COUNT', 1)[1]
  return {
    redis.call('XLEN', messages),
    oldest and now - string.match(oldest[1], '^%d+') or 0,
    redis.call('XLEN', failed),
    redis.call('HGET', state, 'gone') or '',
  }
end

return steps[ARGV[1]]()
