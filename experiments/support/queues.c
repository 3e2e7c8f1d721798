/* A discrete-event simulation of first-come-first-served stations, for waits tighter than Ciw can give.
   experiments/event_simulation.py writes its input and reads its output.

   usage: queues VISITS SEED < model
   The model is the number of stations and of classes; for each station its servers (0 for a delay), its waiting
   places (-1 for no limit), and its mean times between failures and to repair (0 for none); and for each class its
   station, its service law, its rate and law of arrivals from outside, and its routes as a count and pairs of a class
   and a chance. A law is a mean, a squared coefficient of variation and a family.

   For each of 20 batches, after one of warm-up, it prints each station's wait, jobs, throughput, loss rate and blocked
   servers, then each class's jobs. A last line for each station counts its waits in logarithmic bins.
   An outside arrival at a full station is lost, and a job that finds the next station full keeps its server. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BATCHES = 20, BINS = 512, PHASES = 0, GAMMA = 1, LOGNORMAL = 2 };
typedef struct { double mean, scv; int family; double shape; } Law;
typedef struct { double time; int class, next; } Job; /* as an event, next < 0 marks an arrival from outside */
typedef struct { Job *jobs; long first, count, room; } Line;
typedef struct {
  int servers, places, busy, held;
  double between_failures, repair, wait, starts, lost, blocked;
  long bins[BINS];
  Line waiting, blocking;
} Station;
typedef struct { int station, routes, *targets; double rate, *chances, stay; Law service, gap; } Class;

static Station *stations;
static Class *classes;
static Job *heap;
static long events, heap_room;
static uint64_t state;
static double now;

static inline double uniform(void) { /* SplitMix64, in (0, 1) */
  uint64_t z = state += 0x9e3779b97f4a7c15ULL;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9ULL;
  z = (z ^ z >> 27) * 0x94d049bb133111ebULL;
  return (((z ^ z >> 31) >> 11) + 0.5) * 0x1p-53;
}
static inline double exponential(void) { return -logf(uniform()); }
static inline double normal(void) { return sqrtf(2 * exponential()) * cosf(6.2831853f * (float)uniform()); }
static double gamma_variate(double shape) { /* Marsaglia and Tsang's method */
  if (shape < 1) return gamma_variate(shape + 1) * expf(-exponential() / shape);
  for (double d = shape - 1. / 3;;) {
    double x = normal(), v = 1 + x / sqrt(9 * d);
    if (v > 0 && -exponential() < x * x / 2 + d * (1 - v * v * v + 3 * logf(v))) return d * v * v * v;
  }
}
static double draw(const Law *law) {
  double mean = law->mean, scv = law->scv, shape = law->shape;
  if (scv == 0) return mean;
  if (scv == 1) return mean * exponential();
  if (law->family == GAMMA) return mean * scv * gamma_variate(1 / scv);
  if (law->family == LOGNORMAL) return mean * expf(shape * normal() - shape * shape / 2);
  if (scv < 1) return mean * (1 - shape + shape * exponential());                /* a shifted exponential */
  return mean * exponential() / (2 * (uniform() < shape ? shape : 1 - shape));   /* two phases of equal weight */
}
static void read_law(Law *law) {
  if (scanf("%lf %lf %d", &law->mean, &law->scv, &law->family) != 3) exit(2);
  double scv = law->scv;
  law->shape = law->family == LOGNORMAL ? sqrt(log1p(scv)) : scv < 1 ? sqrt(scv) : (1 + sqrt((scv - 1) / (scv + 1))) / 2;
}

static void schedule(Job event) {
  if (events == heap_room) heap = realloc(heap, (heap_room = 2 * heap_room + 64) * sizeof(Job));
  long i = events++;
  for (; i && heap[(i - 1) / 2].time > event.time; i = (i - 1) / 2) heap[i] = heap[(i - 1) / 2];
  heap[i] = event;
}
static Job next_event(void) {
  Job first = heap[0], last = heap[--events];
  long i = 0;
  for (long child; (child = 2 * i + 1) < events; i = child) {
    child += child + 1 < events && heap[child + 1].time < heap[child].time;
    if (heap[child].time >= last.time) break;
    heap[i] = heap[child];
  }
  heap[i] = last;
  return first;
}
static void join(Line *line, Job job) {
  if (line->count == line->room) { /* the room is a power of 2 */
    long room = line->room ? 2 * line->room : 64;
    if (room > 1 << 26) exit(3); /* the queue grows without end */
    line->jobs = realloc(line->jobs, room * sizeof(Job));
    memcpy(line->jobs + line->room, line->jobs, line->first * sizeof(Job));
    line->room = room;
  }
  line->jobs[(line->first + line->count++) & (line->room - 1)] = job;
}
static Job leave(Line *line) {
  Job job = line->jobs[line->first];
  line->first = (line->first + 1) & (line->room - 1), line->count--;
  return job;
}

static void start(Station *at, Job job) {
  Class *class = classes + job.class;
  double wait = now - job.time, time = draw(&class->service);
  if (at->repair > 0) /* failures come only during work */
    for (double work = time; (work -= at->between_failures * exponential()) > 0;) time += at->repair * exponential();
  at->busy++, at->starts++, at->wait += wait, class->stay += wait + time;
  /* Bin 0 is no wait. The others are eighths of an octave, read from the bits of a float. */
  union { float value; int bits; } single = {wait};
  int bin = (single.bits >> 20) - 8 * (127 - 32);
  at->bins[wait <= 0 ? 0 : bin < 1 ? 1 : bin < BINS ? bin : BINS - 1]++;
  schedule((Job){now + time, job.class, 0});
}
static int is_full(Station *at) { return at->places >= 0 && at->busy + at->waiting.count >= at->servers + at->places; }
static void arrive(int class) {
  Station *at = stations + classes[class].station;
  if (!at->servers || at->busy < at->servers) start(at, (Job){now, class, 0});
  else join(&at->waiting, (Job){now, class, 0});
}
static void free_server(Station *at) {
  at->busy--;
  if (at->waiting.count) start(at, leave(&at->waiting));
  if (!at->blocking.count) return;
  Job held = leave(&at->blocking);
  Station *before = stations + classes[held.class].station;
  before->blocked += now - held.time, classes[held.class].stay += now - held.time;
  arrive(held.next);
  free_server(before);
}
static void happen(Job event) {
  Class *class = classes + event.class;
  Station *at = stations + class->station;
  now = event.time;
  if (event.next < 0) {
    schedule((Job){now + draw(&class->gap), event.class, -1});
    if (is_full(at)) at->lost++;
    else arrive(event.class);
    return;
  }
  int route = 0;
  for (double u = uniform(); route < class->routes && (u -= class->chances[route]) >= 0;) route++;
  int next = route < class->routes ? class->targets[route] : -1;
  if (next >= 0 && is_full(stations + classes[next].station)) {
    join(&stations[classes[next].station].blocking, (Job){now, event.class, next});
    return;
  }
  free_server(at);
  if (next >= 0) arrive(next);
}

int main(int argc, char **argv) {
  int d, count;
  if (argc != 3 || scanf("%d %d", &d, &count) != 2) return 2;
  state = 0x2545f4914f6cdd1dULL * (atol(argv[2]) + 1);
  stations = calloc(d, sizeof(Station)), classes = calloc(count, sizeof(Class));
  for (Station *at = stations; at < stations + d; at++)
    if (scanf("%d %d %lf %lf", &at->servers, &at->places, &at->between_failures, &at->repair) != 4) return 2;
  for (Class *class = classes; class < classes + count; class++) {
    if (scanf("%d", &class->station) != 1) return 2;
    read_law(&class->service);
    if (scanf("%lf", &class->rate) != 1) return 2;
    read_law(&class->gap);
    if (scanf("%d", &class->routes) != 1) return 2;
    class->targets = malloc(class->routes * sizeof(int)), class->chances = malloc(class->routes * sizeof(double));
    for (int n = 0; n < class->routes; n++)
      if (scanf("%d %lf", class->targets + n, class->chances + n) != 2) return 2;
    if (class->rate > 0) schedule((Job){uniform() * class->gap.mean, class - classes, -1});
  }
  for (int batch = 0; batch <= BATCHES; batch++) {
    double began = now, *jobs = calloc(d, sizeof(double));
    for (long left = atol(argv[1]) / BATCHES; left;) {
      Job event = next_event();
      left -= event.next >= 0;
      happen(event);
    }
    double length = now - began;
    for (Class *class = classes; class < classes + count; class++) jobs[class->station] += class->stay / length;
    for (Station *at = stations; at < stations + d; at++) {
      double wait = at->wait / fmax(at->starts, 1);
      if (batch) printf("%g %g %g %g %g ", wait, jobs[at - stations], at->starts / length, at->lost / length, at->blocked / length);
      else memset(at->bins, 0, sizeof at->bins);
      at->wait = at->starts = at->lost = at->blocked = 0;
    }
    for (Class *class = classes; class < classes + count; class->stay = 0, class++)
      if (batch) printf("%g ", class->stay / length);
    if (batch) putchar('\n');
  }
  for (Station *at = stations; at < stations + d; at++)
    for (int bin = 0; bin < BINS; bin++) printf("%ld%c", at->bins[bin], bin + 1 < BINS ? ' ' : '\n');
}
