//go:build rocksdb

package store

// RocksDB allocates with the C library, from many threads. Once a large block has been freed, glibc stops giving such
// blocks mappings of their own, and cuts them from each thread's arena, which it seldom shrinks. Under a run of large
// writes the arenas then hold twice the store's budget. A threshold that has been set is left alone, so write buffers
// and batches go back to the system when they are freed.

/*
#include <stdlib.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

static void returnLargeBlocks(void) {
#ifdef __GLIBC__
	mallopt(M_MMAP_THRESHOLD, 128 << 10);
	// Linux allows a process about 65,000 mappings, and Go needs some of them.
	mallopt(M_MMAP_MAX, 16 << 10);
#endif
}
*/
import "C"

func init() { C.returnLargeBlocks() }
