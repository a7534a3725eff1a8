package meter

// Traffic counts the requests to an object store, repeated ones included.
type Traffic struct {
	Puts            int64 `json:"put_requests"`
	Gets            int64 `json:"get_requests"`
	Lists           int64 `json:"list_requests"`
	Deletes         int64 `json:"delete_requests"`
	UploadedBytes   int64 `json:"uploaded_bytes"`
	DownloadedBytes int64 `json:"downloaded_bytes"`
}
