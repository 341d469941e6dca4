package importer

import "iter"

// How ambiguous values are resolved.
//
// The date 03/04/2025 and the number 1,234 each have two readings, and a guess would load wrong data without a word.
// But a file keeps to one convention, so another row usually decides: 25/04/2025 can only have the day first. That
// row may come later, and the file may be a pipe, so it can't be read twice.
//
// So a row with an ambiguous value waits in a queue, and all rows after it wait behind it. It is tempting to let the
// clear ones pass, but of two rows with one identity the later must win. Each row is converted as it joins the queue,
// only so that the file's [conventions] learn from it. Whenever they have changed, the queue is converted again from
// its head, and rows leave it until one is still ambiguous, perhaps for another reason.
//
// If the file ends, or can't be read further, or the queue outgrows its limit, the import stops at the head of the
// queue, with an error that names the flag which decides. All the rows in front of that one have been loaded.

// maxWaitingBytes is how far past an ambiguous row we look for one that resolves it.
const maxWaitingBytes = 32 << 20

// records makes rows into records, in their order. It ends with an error if the rows do, or at a value that stays
// ambiguous.
func (f *file) records(rows rowSeq) iter.Seq2[record, error] {
	return func(yield func(record, error) bool) {
		queue := waitingRows{file: f}
		for r, err := range rows {
			if err != nil && queue.isEmpty() {
				yield(record{line: r.line}, err)
				return
			}
			if err != nil || queue.bytes > maxWaitingBytes {
				break
			}
			if !queue.offer(r, yield) {
				return
			}
		}
		if !queue.isEmpty() {
			yield(queue.head, queue.head.refusal)
		}
	}
}

// waitingRows is the queue. Its first row is ambiguous.
type waitingRows struct {
	file  *file
	rows  []row
	bytes int
	// head is what the first row made when it was last converted.
	head record
}

func (q *waitingRows) isEmpty() bool { return len(q.rows) == 0 }

// offer takes the next row, and yields all records that need not wait. It reports whether yield wants more.
func (q *waitingRows) offer(r row, yield func(record, error) bool) bool {
	before := q.file.conventions
	converted := q.file.convert(r)
	if q.isEmpty() {
		if !isAmbiguous(converted.refusal) {
			return yield(converted, nil)
		}
		q.head = converted
	}
	q.rows = append(q.rows, r)
	q.bytes += r.memoryBytes()
	if q.file.conventions == before {
		return true
	}
	return q.release(yield)
}

// release yields rows from the head until one is still ambiguous. It reports whether yield wants more.
func (q *waitingRows) release(yield func(record, error) bool) bool {
	for !q.isEmpty() {
		q.head = q.file.convert(q.rows[0])
		if isAmbiguous(q.head.refusal) {
			return true
		}
		if !yield(q.head, nil) {
			return false
		}
		q.bytes -= q.rows[0].memoryBytes()
		q.rows = q.rows[1:]
	}
	return true
}

// memoryBytes is about what a row takes while it waits.
func (r *row) memoryBytes() int {
	const overhead = 64
	size := overhead
	for _, v := range r.values {
		size += overhead + len(v.text)
	}
	return size
}
