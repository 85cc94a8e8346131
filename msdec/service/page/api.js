// Talking to the server, and telling the user when that fails.

export const element = (id) => document.getElementById(id);

/** The response to a request, or an Error in the server's own words. With a body it is a POST. */
export async function request(path, body, signal) {
  const token = element("token").value.trim();
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { method: body ? "POST" : "GET", body, headers, signal }).catch((error) => {
    throw signal?.aborted ? error : new Error("The server cannot be reached.");
  });
  if (response.ok) return response;
  if (response.status === 401) {
    element("login").hidden = false;
    throw new Error("Enter the server's token to go on.");
  }
  const problem = await response.json().catch(() => ({ message: `The server answered ${response.status}.` }));
  throw Object.assign(new Error(problem.message), { code: problem.code });
}

export function showError(message) {
  if (element("error").textContent !== message) element("error").textContent = message;
  element("error").hidden = !message;
}

/** Point an attribute at a blob or at nothing, and free the blob that it pointed at before. */
export function attach(target, attribute, blob) {
  URL.revokeObjectURL(target[attribute]);
  if (blob) target[attribute] = URL.createObjectURL(blob);
  else target.removeAttribute(attribute);
}

export const bitmapOf = (blob) => createImageBitmap(blob, { colorSpaceConversion: "none" });

export function draw(canvas, bitmap) {
  Object.assign(canvas, { width: bitmap.width, height: bitmap.height }).getContext("2d").drawImage(bitmap, 0, 0);
}
