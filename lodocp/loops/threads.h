/* Sharing a loop among threads, with the same result on any number of them.
 *
 * A loop is cut into *parts* by its length alone. Each part has its own sums, which the caller adds
 * in order. Without OpenMP the parts run one after another.
 */
#pragma once
#include <stdint.h>
#ifdef _OPENMP
#include <omp.h>
#define thread_number omp_get_thread_num
#else
#define thread_number() 0
#endif

/* The most threads that the caller's loops may start. c_library.py sets this before a call. */
__attribute__((weak)) __thread int64_t threads = 1;
__attribute__((weak)) void use_threads(int64_t count) { threads = count; }

/* A part has at least LEAST_WORK values to compute, so that it is worth waking a thread for. */
enum { MOST_PARTS = 64, LEAST_WORK = 8192 };

/* Part `number` of a loop runs from `first` to before `end`. */
typedef struct { int64_t number, first, end; } Part;

static inline int has(Part part, int64_t item) { return part.first <= item && item < part.end; }

static inline int64_t part_count(int64_t length, int64_t values_of_each) {
    int64_t count = 1;
    while (count < MOST_PARTS && length * values_of_each >= 2 * count * LEAST_WORK) count *= 2;
    return count;
}

static inline int team_size(int64_t parts) { return parts < threads ? parts : threads; }

#define PRAGMA(words) _Pragma(#words)

/* Run the next statement once for each `part` of a loop over `length` items. */
#define EACH_PART(part, length, parts)                                            \
    PRAGMA(omp parallel for num_threads(team_size(parts)) schedule(static))       \
    for (int64_t number_ = 0; number_ < (parts); number_++)                       \
        for (Part part = {number_, (length) * number_ / (parts),                  \
                          (length) * (number_ + 1) / (parts)};                    \
             part.number == number_; part.number++)
