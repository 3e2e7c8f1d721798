/* A discrete-event simulation of a first-come-first-served network, for waits tighter than Ciw can give.
   usage: queues VISITS < "d, then for each station: arrival_rate arrival_scv mean scv servers and d routes"
   prints: for each of 20 batches, after one of warm-up, each station's mean wait.
   Times are constant, Erlang, exponential or balanced hyperexponential, by their variability. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
enum { MOST = 32, BATCHES = 20, ROOM = 1 << 20 };
typedef struct { double time; int station, fresh; } Arrival;
static Arrival heap[ROOM];
static int size;

static void push(Arrival next) {
  if (size == ROOM) exit(1);
  int i = size++;
  for (; i && heap[(i - 1) / 2].time > next.time; i = (i - 1) / 2) heap[i] = heap[(i - 1) / 2];
  heap[i] = next;
}
static Arrival pop(void) {
  Arrival first = heap[0], last = heap[--size];
  int i = 0;
  for (int child; (child = 2 * i + 1) < size; i = child) {
    child += child + 1 < size && heap[child + 1].time < heap[child].time;
    if (heap[child].time >= last.time) break;
    heap[i] = heap[child];
  }
  heap[i] = last;
  return first;
}
static double draw(double mean, double scv) {
  if (scv == 0) return mean;
  if (scv > 1) {
    double p = (1 + sqrt((scv - 1) / (scv + 1))) / 2;
    return -log(1 - drand48()) * mean / (2 * (drand48() < p ? p : 1 - p));
  }
  double product = 1;
  for (int k = lround(1 / scv); k; k--) product *= 1 - drand48();
  return -log(product) * mean * scv;
}
int main(int argc, char **argv) {
  static double rate[MOST], ca[MOST], mean[MOST], cs[MOST], route[MOST][MOST], free_at[MOST][MOST];
  int d, servers[MOST];
  if (argc != 2 || scanf("%d", &d) != 1 || d > MOST) return 2;
  srand48(1);
  for (int i = 0; i < d; i++) {
    if (scanf("%lf %lf %lf %lf %d", rate + i, ca + i, mean + i, cs + i, servers + i) != 5 || servers[i] > MOST) return 2;
    for (int j = 0; j < d; j++)
      if (scanf("%lf", route[i] + j) != 1) return 2;
    if (rate[i] > 0) push((Arrival){draw(1 / rate[i], ca[i]), i, 1});
  }
  for (int batch = 0; batch <= BATCHES; batch++) {
    double wait[MOST] = {0}, visits[MOST] = {0};
    for (long n = atol(argv[1]) / BATCHES; n; n--) {
      Arrival now = pop();
      int i = now.station, server = 0, j = 0;
      if (now.fresh) push((Arrival){now.time + draw(1 / rate[i], ca[i]), i, 1});
      for (int s = 1; s < servers[i]; s++)
        if (free_at[i][s] < free_at[i][server]) server = s;
      double start = fmax(now.time, free_at[i][server]), u = drand48();
      wait[i] += start - now.time, visits[i]++;
      free_at[i][server] = start + draw(mean[i], cs[i]);
      while (j < d && (u -= route[i][j]) >= 0) j++;
      if (j < d) push((Arrival){free_at[i][server], j, 0});
    }
    for (int i = 0; batch && i < d; i++) printf("%.8g%c", wait[i] / visits[i], i + 1 < d ? ' ' : '\n');
  }
}
