/* VECTORIZED compiles a function once for each instruction set. The loader picks one on the running CPU. */
#ifndef DECSP_DISPATCH_H
#define DECSP_DISPATCH_H

#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute)
#if __has_attribute(target_clones)
#define VECTORIZED __attribute__((target_clones("avx512f", "avx2", "default")))
#endif
#endif
#ifndef VECTORIZED
#define VECTORIZED
#endif

#endif
