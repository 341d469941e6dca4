package backup

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"github.com/klauspost/compress/zstd"
	"gocloud.dev/gcerrors"

	"github.com/tideline-feed/tideline/indexer/internal/index"
)

// A File holds pairs in the order of their keys, in one Zstandard stream:
//
//	{ key's length (uvarint) | key | value's length (uvarint) | value }…
//
// In a file of differences, an empty value removes the key.
type File struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// ErrDamaged reports a file that is missing or is not what was written. Any other error may pass.
var ErrDamaged = errors.New("the backup is damaged")

// maxLength is far above the largest blob. It keeps a damaged length from asking for all memory.
const maxLength = 256 << 20

// A meter counts the bytes that pass it, and remembers if the bucket failed.
type meter struct {
	io.Reader
	size int64
	err  error
}

func (m *meter) Write(b []byte) (int, error) {
	m.size += int64(len(b))
	return len(b), nil
}

func (m *meter) Read(b []byte) (n int, err error) {
	n, err = m.Reader.Read(b)
	if !errors.Is(err, io.EOF) && err != nil {
		m.err = err
	}
	return n, err
}

func (v *Vault) write(ctx context.Context, name string, pairs index.Pairs) (*File, error) {
	sum := sha256.New()
	written := new(meter)
	err := v.bucket.put(ctx, name, func(object io.Writer) error {
		out, err := zstd.NewWriter(io.MultiWriter(object, sum, written),
			zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20), zstd.WithZeroFrames(true))
		if err != nil {
			return err
		}
		if err := encode(out, pairs); err != nil {
			return err
		}
		return out.Close()
	})
	if err != nil {
		return nil, err
	}
	return &File{name, written.size, hex.EncodeToString(sum.Sum(nil))}, nil
}

func encode(out io.Writer, pairs index.Pairs) error {
	var b []byte
	for pair, err := range pairs {
		if err == nil {
			b = append(binary.AppendUvarint(b[:0], uint64(len(pair.Key))), pair.Key...)
			b = append(binary.AppendUvarint(b, uint64(len(pair.Value))), pair.Value...)
			_, err = out.Write(b)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// read yields a file's pairs, and none for nil. Only an end without an error says that they were right.
func (v *Vault) read(ctx context.Context, f *File) index.Pairs {
	return func(yield func(index.Pair, error) bool) {
		if f == nil {
			return
		}
		err := v.bucket.get(ctx, f.Name, func(object io.Reader) error {
			sum := sha256.New()
			source := &meter{Reader: io.TeeReader(object, sum)}
			stopped, err := decode(source, yield)
			switch {
			case stopped:
				return nil
			case source.err != nil:
				return source.err
			case err != nil || hex.EncodeToString(sum.Sum(nil)) != f.SHA256:
				return fmt.Errorf("%w: %s does not match its checksum", ErrDamaged, f.Name)
			default:
				return nil
			}
		})
		if gcerrors.Code(err) == gcerrors.NotFound {
			err = fmt.Errorf("%w: %s is missing", ErrDamaged, f.Name)
		}
		if err != nil {
			yield(index.Pair{}, err)
		}
	}
}

func decode(source io.Reader, yield func(index.Pair, error) bool) (stopped bool, _ error) {
	unzipped, err := zstd.NewReader(source, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
	if err != nil {
		return false, err
	}
	defer unzipped.Close()
	in := bufio.NewReader(unzipped)
	for pair := (index.Pair{}); ; {
		pair.Key, err = readBytes(in, pair.Key)
		if errors.Is(err, io.EOF) {
			return false, nil
		} else if err == nil {
			pair.Value, err = readBytes(in, pair.Value)
		}
		if err != nil || !yield(pair, nil) {
			return err == nil, err
		}
	}
}

func readBytes(in *bufio.Reader, b []byte) ([]byte, error) {
	n, err := binary.ReadUvarint(in)
	if err != nil {
		return nil, err
	} else if n > maxLength {
		return nil, ErrDamaged
	}
	b = slices.Grow(b[:0], int(n))[:n]
	_, err = io.ReadFull(in, b)
	return b, err
}

// join walks two lists together, and yields the value that choose gives for each key, if any.
// It passes nil for a key that a list lacks.
func join(left, right index.Pairs, choose func(l, r *index.Pair) (value []byte, ok bool)) index.Pairs {
	return func(yield func(index.Pair, error) bool) {
		nextLeft, stopLeft := iter.Pull2(left)
		defer stopLeft()
		nextRight, stopRight := iter.Pull2(right)
		defer stopRight()
		l, leftErr, moreLeft := nextLeft()
		r, rightErr, moreRight := nextRight()
		for (moreLeft || moreRight) && leftErr == nil && rightErr == nil {
			takeLeft := &l
			takeRight := &r
			if order := bytes.Compare(l.Key, r.Key); !moreRight || moreLeft && order < 0 {
				takeRight = nil
			} else if !moreLeft || order > 0 {
				takeLeft = nil
			}
			if value, ok := choose(takeLeft, takeRight); ok && !yield(index.Pair{Key: cmp.Or(takeLeft, takeRight).Key, Value: value}, nil) {
				return
			}
			if takeLeft != nil {
				l, leftErr, moreLeft = nextLeft()
			}
			if takeRight != nil {
				r, rightErr, moreRight = nextRight()
			}
		}
		if err := cmp.Or(leftErr, rightErr); err != nil {
			yield(index.Pair{}, err)
		}
	}
}

// differences returns what patch needs to make current from base.
func differences(base, current index.Pairs) index.Pairs {
	return join(base, current, func(was, is *index.Pair) ([]byte, bool) {
		if is == nil {
			return nil, true
		}
		return is.Value, was == nil || !bytes.Equal(was.Value, is.Value)
	})
}

func patch(base, differences index.Pairs) index.Pairs {
	return join(base, differences, func(was, is *index.Pair) ([]byte, bool) {
		if is == nil {
			return was.Value, true
		}
		return is.Value, len(is.Value) > 0
	})
}
