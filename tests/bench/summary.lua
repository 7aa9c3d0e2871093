-- Ends wrk's output with one line of JSON. With no request or response hook, wrk keeps its fast path.
function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    '{"microseconds":%d,"requests":%d,"bytes":%d,"p50":%d,"p99":%d,' ..
      '"errors":{"failed connects":%d,"failed reads":%d,"failed writes":%d,"timeouts":%d,"error statuses":%d}}\n',
    summary.duration, summary.requests, summary.bytes, latency:percentile(50), latency:percentile(99),
    errors.connect, errors.read, errors.write, errors.timeout, errors.status))
end
