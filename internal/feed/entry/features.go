package entry

import (
	"iter"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// A Feature is a named number.
type Feature struct {
	Name  string
	Value float64
}

// Features is an encoded map of names to numbers.
type Features string

// AppendFeatures appends the encoding of features.
func AppendFeatures(dst []byte, features []Feature) []byte {
	return avrobin.AppendArray(dst, features, func(dst []byte, f Feature) []byte {
		dst = avrobin.AppendString(dst, f.Name)
		return avrobin.AppendDouble(dst, f.Value)
	})
}

// ReadFeatures reads what [AppendFeatures] wrote.
func ReadFeatures(r *avrobin.Reader) Features {
	start := r.Rest()
	for left := int64(0); r.More(&left); {
		r.Text()
		r.Double()
	}
	return Features(r.Since(start))
}

// Empty reports whether there are no features.
func (fs Features) Empty() bool { return len(fs) <= 1 }

// All yields the features.
func (fs Features) All() iter.Seq[Feature] {
	return func(yield func(Feature) bool) {
		r := avrobin.NewReader(string(fs))
		for left := int64(0); r.More(&left); {
			if !yield(Feature{Name: r.Text(), Value: r.Double()}) {
				return
			}
		}
	}
}

// Get returns the value of the named feature.
func (fs Features) Get(name string) (float64, bool) {
	for f := range fs.All() {
		if f.Name == name {
			return f.Value, true
		}
	}
	return 0, false
}
