-- Sets or removes items of what people typed, in one hash.
--
-- ARGV: the mode, then a name and a value for each item; an empty value removes the item.
-- 'restore' takes items from the topic, 'copy' also notes them as owed to it, and 'local' does
-- too, but owes no removal. Returns how many items changed.

local items, unsent, tallies = KEYS[1], KEYS[2], KEYS[3]
local mode, changed = ARGV[1], 0

local function tally(name, value, step)
  if value == '' or string.sub(name, 1, 8) ~= 'outcome/' then return end
  local outcome = cjson.decode(value)
  local field = outcome.type .. ' ' .. outcome.outcome
  if redis.call('HINCRBY', tallies, field, step) == 0 then redis.call('HDEL', tallies, field) end
end

for i = 2, #ARGV, 2 do
  local name, value = ARGV[i], ARGV[i + 1]
  local old = redis.call('HGET', items, name) or ''
  local outdated = mode == 'restore' and redis.call('HEXISTS', unsent, name) == 1
  if old ~= value and not outdated then
    if value == '' then redis.call('HDEL', items, name) else redis.call('HSET', items, name, value) end
    tally(name, old, -1)
    tally(name, value, 1)
    if mode == 'local' and value == '' then
      redis.call('HDEL', unsent, name)
    elseif mode ~= 'restore' then
      redis.call('HSET', unsent, name, value)
    end
    changed = changed + 1
  end
end
return changed
