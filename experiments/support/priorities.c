/* A plain simulation of classes with priorities, preemption, breakdowns and a fixed population. It shares no design with
   the library's: each server has its own clocks, and the next event is found by looking at them all.

   Reads: stations classes events population seed
          for each station: servers (0 for a delay) preempts mtbf mttr
          for each class: station priority mean scv family rate scv family, and the chance of going to each class
   Writes, for each of 20 batches and each class: the visits that ended in a unit of time, and their mean time at the
   station outside service. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { MOST = 64, SERVERS = 512, ROOM = 1 << 15, BATCHES = 20 };
typedef struct { int kind; double came, left, held; } Job;
typedef struct { int station, busy, broken; double due, to_failure, since; Job job; } Server;
typedef struct { double mean, scv; int family; } Law;

int stations, classes, servers, preempts[MOST], station_of[MOST], first[MOST], count[MOST];
double mtbf[MOST], mttr[MOST], priority[MOST], routes[MOST][MOST], arrival[MOST], now, waited[MOST], visits[MOST];
Law service[MOST], gap[MOST];
Server server[SERVERS];
Job queue[MOST][ROOM];

double exponential(void) { return -log(1 - drand48()); }
double normal(void) { return sqrt(2 * exponential()) * cos(2 * M_PI * drand48()); }

double gamma_of(double shape) {
    if (shape < 1) return gamma_of(shape + 1) * pow(drand48(), 1 / shape);
    for (double d = shape - 1.0 / 3;;) {
        double x = normal(), v = pow(1 + x / sqrt(9 * d), 3);
        if (v > 0 && -exponential() < x * x / 2 + d - d * v + d * log(v)) return d * v;
    }
}

double draw(Law law) {
    double c = law.scv, s = log(1 + c);
    if (c == 0) return law.mean;
    if (c == 1) return law.mean * exponential();
    if (law.family == 0) return law.mean * c * gamma_of(1 / c);
    if (law.family == 1) return law.mean * exp(sqrt(s) * normal() - s / 2);
    if (c < 1) return law.mean * (1 + sqrt(c) * (exponential() - 1));
    double p = (1 + sqrt((c - 1) / (c + 1))) / 2;
    return law.mean * exponential() / (2 * (drand48() < p ? p : 1 - p));
}

void enqueue(Job job, int in_front) {
    int k = job.kind;
    if (count[k] == ROOM) exit(3);
    if (in_front) first[k] = (first[k] + ROOM - 1) % ROOM;
    queue[k][(first[k] + (in_front ? 0 : count[k])) % ROOM] = job;
    count[k]++;
}

void arrive(int kind) { enqueue((Job){kind, now, draw(service[kind]), 0}, 0); }

/* Take the job off its server, with the work that it has done. */
Job release(Server *s) {
    s->job.held += now - s->since;
    if (!s->broken) s->job.left -= now - s->since, s->to_failure -= now - s->since;
    s->busy = s->broken = 0;
    s->due = INFINITY;
    return s->job;
}

int is_before(Job a, Job b) { return priority[a.kind] < priority[b.kind] || (priority[a.kind] == priority[b.kind] && a.came < b.came); }

void dispatch(int station) {
    for (;;) {
        int best = -1;
        for (int k = 0; k < classes; k++)
            if (station_of[k] == station && count[k] && (best < 0 || is_before(queue[k][first[k]], queue[best][first[best]]))) best = k;
        if (best < 0) return;
        Server *chosen = NULL;
        for (Server *s = server; s < server + servers; s++) {
            if (s->station != station) continue;
            if (!s->busy) { chosen = s; break; }
            int may_yield = preempts[station] && !s->broken && priority[s->job.kind] > priority[best];
            if (may_yield && (!chosen || is_before(chosen->job, s->job))) chosen = s;
        }
        if (!chosen) return;
        if (chosen->busy) enqueue(release(chosen), 1);
        chosen->job = queue[best][first[best]];
        first[best] = (first[best] + 1) % ROOM, count[best]--;
        chosen->busy = 1, chosen->since = now;
        chosen->due = now + fmin(chosen->job.left, chosen->to_failure);
    }
}

void next_event(void) {
    Server *s = server;
    for (Server *other = server; other < server + servers; other++) if (other->due < s->due) s = other;
    int k = 0;
    for (int other = 0; other < classes; other++) if (arrival[other] < arrival[k]) k = other;
    now = fmin(arrival[k], s->due);
    if (arrival[k] < s->due) {
        arrival[k] += draw(gap[k]);
        arrive(k), dispatch(station_of[k]);
        return;
    }
    int fails = !s->broken && s->to_failure < s->job.left, was_broken = s->broken;
    Job job = release(s);
    if (fails) {
        s->busy = s->broken = 1, s->since = now, s->due = now + mttr[s->station] * exponential();
        s->to_failure = mtbf[s->station] * exponential();
        return;
    }
    if (was_broken && !preempts[s->station]) {
        s->busy = 1, s->since = now, s->due = now + fmin(job.left, s->to_failure);
        return;
    }
    if (was_broken) enqueue(job, 1);
    else {
        visits[job.kind]++, waited[job.kind] += now - job.came - job.held;
        double chance = drand48();
        for (k = 0; k < classes && (chance -= routes[job.kind][k]) >= 0; k++) {}
        if (k < classes) arrive(k);
        if (k < classes && station_of[k] != s->station) dispatch(station_of[k]);
    }
    dispatch(s->station);
}

int main(void) {
    long events, seed;
    int population, size;
    if (scanf("%d %d %ld %d %ld", &stations, &classes, &events, &population, &seed) != 5) return 1;
    srand48(seed);
    for (int i = 0; i < stations; i++) {
        if (scanf("%d %d %lf %lf", &size, preempts + i, mtbf + i, mttr + i) != 4) return 1;
        for (int n = 0; n < (size ? size : population); n++)
            server[servers++] = (Server){i, 0, 0, INFINITY, mtbf[i] ? mtbf[i] * exponential() : INFINITY};
    }
    for (int k = 0; k < classes; k++) {
        double rate;
        if (scanf("%d %lf %lf %lf %d %lf %lf %d", station_of + k, priority + k, &service[k].mean, &service[k].scv,
                  &service[k].family, &rate, &gap[k].scv, &gap[k].family) != 8) return 1;
        gap[k].mean = 1 / rate, arrival[k] = rate ? drand48() / rate : INFINITY;
        for (int next = 0; next < classes; next++) if (scanf("%lf", &routes[k][next]) != 1) return 1;
    }
    for (int n = 0; n < population; n++) arrive(n % classes), dispatch(station_of[n % classes]);
    for (int batch = -1; batch < BATCHES; batch++) {
        double began = now;
        for (long n = 0; n < events / BATCHES; n++) next_event();
        for (int k = 0; k < classes; k++) {
            if (batch >= 0) printf("%.9g %.9g\n", visits[k] / (now - began), visits[k] ? waited[k] / visits[k] : 0);
            visits[k] = waited[k] = 0;
        }
    }
}
