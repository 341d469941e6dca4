package backup

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"
	"gocloud.dev/gcerrors"

	"github.com/tideline-feed/tideline/indexer/internal/index"
)

// A File holds pairs in the order of their keys, in one Zstandard stream:
//
//	{ key's length (uvarint) | key | value's length (uvarint) | value }…
//
// A key lacks its partition, and the checkpoint is not among the pairs. In a file of differences, an empty value
// removes the key. Size and SHA256 are those of the compressed bytes.
type File struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// ErrDamaged reports a file that is missing or is not what was written. Any other error may be temporary.
var ErrDamaged = errors.New("the backup is damaged")

// maxLength is far above the largest blob. It keeps a damaged length from asking for all memory.
const maxLength = 256 << 20

// A countingWriter discards what it is given, and counts the bytes.
type countingWriter struct{ size int64 }

func (w *countingWriter) Write(b []byte) (int, error) {
	w.size += int64(len(b))
	return len(b), nil
}

func (r *Repository) writeFile(ctx context.Context, name string, pairs index.Pairs) (*File, error) {
	sum := sha256.New()
	var written countingWriter
	err := r.bucket.put(ctx, name, func(object io.Writer) error {
		return encodePairs(io.MultiWriter(object, sum, &written), pairs)
	})
	if err != nil {
		return nil, err
	}
	return &File{Name: name, Size: written.size, SHA256: hex.EncodeToString(sum.Sum(nil))}, nil
}

func encodePairs(w io.Writer, pairs index.Pairs) error {
	out, err := zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20), zstd.WithZeroFrames(true))
	if err != nil {
		return err
	}
	var b []byte
	for pair, err := range pairs {
		if err != nil {
			return err
		}
		b = appendBytes(b[:0], pair.Key)
		b = appendBytes(b, pair.Value)
		if _, err := out.Write(b); err != nil {
			return err
		}
	}
	return out.Close()
}

func appendBytes(dst, b []byte) []byte {
	dst = binary.AppendUvarint(dst, uint64(len(b)))
	return append(dst, b...)
}

// A watchedReader remembers whether its source has failed. The decompressor can't tell that from bad data, and a
// connection that breaks must not make a good backup count as damaged.
type watchedReader struct {
	source io.Reader
	err    error
}

func (r *watchedReader) Read(b []byte) (int, error) {
	n, err := r.source.Read(b)
	if err != nil && !errors.Is(err, io.EOF) {
		r.err = err
	}
	return n, err
}

// readFile yields a file's pairs, and none for nil. The checksum is known only at the end, so only an end without an
// error says that the pairs were right.
func (r *Repository) readFile(ctx context.Context, f *File) index.Pairs {
	return func(yield func(index.Pair, error) bool) {
		if f == nil {
			return
		}
		err := r.bucket.get(ctx, f.Name, func(object io.Reader) error { return f.decode(object, yield) })
		if gcerrors.Code(err) == gcerrors.NotFound {
			err = fmt.Errorf("%w: %s is missing", ErrDamaged, f.Name)
		}
		if err != nil {
			yield(index.Pair{}, err)
		}
	}
}

// decode yields the pairs in the file's content, and then checks that. It returns nil if yield asks it to stop.
func (f *File) decode(content io.Reader, yield func(index.Pair, error) bool) error {
	sum := sha256.New()
	watched := &watchedReader{source: io.TeeReader(content, sum)}
	stopped, err := decodePairs(watched, yield)
	switch {
	case stopped:
		return nil
	case watched.err != nil:
		return watched.err
	case err != nil || hex.EncodeToString(sum.Sum(nil)) != f.SHA256:
		return fmt.Errorf("%w: %s does not match its checksum", ErrDamaged, f.Name)
	default:
		return nil
	}
}

func decodePairs(source io.Reader, yield func(index.Pair, error) bool) (stopped bool, _ error) {
	unzipped, err := zstd.NewReader(source, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
	if err != nil {
		return false, err
	}
	defer unzipped.Close()
	in := bufio.NewReader(unzipped)
	var pair index.Pair
	for {
		pair.Key, err = readBytes(in, pair.Key)
		if errors.Is(err, io.EOF) {
			return false, nil
		}
		if err != nil {
			return false, err
		}
		pair.Value, err = readBytes(in, pair.Value)
		if err != nil {
			return false, err
		}
		if !yield(pair, nil) {
			return true, nil
		}
	}
}

// readBytes reads what appendBytes wrote, into the memory of buffer if it fits.
func readBytes(in *bufio.Reader, buffer []byte) ([]byte, error) {
	length, err := binary.ReadUvarint(in)
	if err != nil {
		return nil, err
	}
	if length > maxLength {
		return nil, ErrDamaged
	}
	buffer = slices.Grow(buffer[:0], int(length))[:length]
	_, err = io.ReadFull(in, buffer)
	return buffer, err
}
