/* Runs an FFCx cell kernel on several cells at once, one in each lane of a SIMD vector.
 *
 * The file that includes this one defines ROWS, ROW_BLOCK, NODES, VALUES, FUNCTIONS, DOFS and
 * BLOCKS before it, and `kernel` after it.
 */
#include <math.h>
#include <stdint.h>

#ifdef __AVX512F__
#define WIDTH 8
#else
#define WIDTH 4
#endif

typedef double lanes __attribute__((vector_size(8 * WIDTH)));
typedef int64_t mask __attribute__((vector_size(8 * WIDTH)));

/* A number in every lane, or lanes as they are. Truth values are lanes of 0 and 1. */
#define LANES(x) ((x) - (lanes){0})
#define TRUTH(comparison) ((lanes)((mask)(comparison) & (mask)LANES(1.0)))

static inline lanes pick(lanes condition, lanes yes, lanes no)
{
  mask chosen = (mask)(condition != 0);
  return (lanes)(((mask)yes & chosen) | ((mask)no & ~chosen));
}

#ifdef VECTOR_MATH /* glibc's libmvec */
#pragma omp declare simd notinbranch
double exp(double);
#pragma omp declare simd notinbranch
double log(double);
#pragma omp declare simd notinbranch
double sin(double);
#pragma omp declare simd notinbranch
double cos(double);
#pragma omp declare simd notinbranch
double pow(double, double);
#endif

/* A function of the C library, applied in each lane. */
#define EACH(call, first, second)                                                                  \
  ({                                                                                               \
    union { lanes all; double in[WIDTH]; } a = {first}, b = {second}, result;                      \
    _Pragma("omp simd") for (int lane = 0; lane < WIDTH; ++lane) result.in[lane] = call;           \
    result.all;                                                                                    \
  })
#define APPLY1(f, x) EACH(f(a.in[lane]), LANES(x), LANES(0.0))
#define APPLY2(f, x, y) EACH(f(a.in[lane], b.in[lane]), LANES(x), LANES(y))

static inline void kernel(lanes* restrict A, const lanes* restrict w, const double* restrict c,
                          const lanes* restrict coordinate_dofs);

/* Add the contributions of `cells` to `vector`. The maps hold a row of dofs for each cell. */
void assemble(double* vector, const int32_t* rows, const int32_t* cells, int64_t count,
              const double* x, const int32_t* nodes, const double* const* functions,
              const int32_t* const* maps, const double* constants)
{
  static const int dofs[] = {DOFS}, blocks[] = {BLOCKS};
  for (int64_t first = 0; first < count; first += WIDTH)
  {
    const int used = count - first < WIDTH ? count - first : WIDTH;
    int64_t cell[WIDTH];
    for (int lane = 0; lane < WIDTH; ++lane) /* Spare lanes repeat a cell, and are dropped. */
      cell[lane] = cells[first + (lane < used ? lane : 0)];

    lanes A[ROWS * ROW_BLOCK] = {0}, w[VALUES + 1], coordinates[3 * NODES];
    for (int lane = 0; lane < WIDTH; ++lane)
    {
      for (int i = 0; i < NODES; ++i)
        for (int k = 0; k < 3; ++k)
          coordinates[3 * i + k][lane] = x[3 * (int64_t)nodes[cell[lane] * NODES + i] + k];
#pragma GCC unroll 16
      for (int f = 0, place = 0; f < FUNCTIONS; ++f)
        for (int i = 0; i < dofs[f]; ++i)
          for (int k = 0; k < blocks[f]; ++k)
            w[place++][lane] = functions[f][blocks[f] * maps[f][cell[lane] * dofs[f] + i] + k];
    }
    kernel(A, w, constants, coordinates);
    for (int lane = 0; lane < used; ++lane)
      for (int i = 0; i < ROWS; ++i)
        for (int k = 0; k < ROW_BLOCK; ++k)
          vector[ROW_BLOCK * rows[cell[lane] * ROWS + i] + k] += A[ROW_BLOCK * i + k][lane];
  }
}
