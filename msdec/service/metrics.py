"""What `/metrics` reports."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter("msdec_requests", "HTTP requests.", ["route", "status"], registry=registry)
        self.server_errors = Counter("msdec_server_errors", "Answers of 500 or above.", ["code"], registry=registry)
        self.latency = Histogram("msdec_request_seconds", "Latency of HTTP requests.", ["route"], registry=registry)
        self.waiting = Histogram("msdec_wait_seconds", "Time before decoding starts.", ["method"], registry=registry)
        self.cancelled = Counter("msdec_cancelled", "Requests dropped since the client left.", registry=registry)
        self.queue_depth = Gauge("msdec_queue_depth_pixels", "Pixels of the requests in flight.", registry=registry)
        sizes = [1 << power for power in range(9)]
        self.batch_size = Histogram("msdec_batch_size", "Streams decoded together.", buckets=sizes, registry=registry)
        self.received = Counter("msdec_received_bytes", "Bytes of bodies and sensors' messages.", registry=registry)
        self.workers = Gauge("msdec_workers", "Worker processes.", registry=registry)
        self.worker_deaths = Gauge("msdec_worker_deaths", "Worker processes that have died.", registry=registry)
        self.sensors = Gauge("msdec_sensors", "Connected sensors.", registry=registry)
        self.sensor_memory = Gauge(
            "msdec_sensor_memory_bytes", "Memory in use for sensors' frames and state.", registry=registry
        )
        self.frames = Counter("msdec_frames", "Frames from sensors, whole or not.", registry=registry)
        self.stopped = Counter("msdec_frames_stopped_early", "Frames that the stop rule ended.", registry=registry)
        self.rule_errors = Counter("msdec_stop_rule_errors", "Calls of the stop rule that raised.", registry=registry)
